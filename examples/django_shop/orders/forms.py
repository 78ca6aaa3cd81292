from django import forms

from .models import Product


class OrderForm(forms.Form):
    reference = forms.SlugField(max_length=50)
    sku = forms.ModelChoiceField(Product.objects.all())
    quantity = forms.IntegerField(min_value=1, max_value=1000)
    card = forms.CharField(max_length=100)
